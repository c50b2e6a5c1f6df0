<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
  <Projection>
    <GantryAngle>20</GantryAngle>
    <SourceOffsetX>-0.17364817766693</SourceOffsetX>
    <ProjectionOffsetX>3.46410161513775</ProjectionOffsetX>
    <ProjectionOffsetY>2.29813332935693</ProjectionOffsetY>
    <InPlaneAngle>0.342020143325669</InPlaneAngle>
    <Matrix>
        -424.098329067269   -2.68620397093513    150.487955711187    1013.18325789129
         1.73819815872539   -449.991982493273   -3.07827479832008     689.43999880708
        0.342020143325669                   0   0.939692620785908                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>35</GantryAngle>
    <SourceOffsetX>-0.996194698091746</SourceOffsetX>
    <ProjectionOffsetX>3.86370330515627</ProjectionOffsetX>
    <ProjectionOffsetY>1.02606042997701</ProjectionOffsetY>
    <InPlaneAngle>0.573576436351046</InPlaneAngle>
    <Matrix>
        -371.387472318617   -4.50478355395643    254.115467727808    1009.68178683312
         3.10157857239581   -449.977451574112   -3.42433719619084    307.818128993102
        0.573576436351046                   0   0.819152044288992                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>50</GantryAngle>
    <SourceOffsetX>-0.342020143325669</SourceOffsetX>
    <ProjectionOffsetX>2</ProjectionOffsetX>
    <ProjectionOffsetY>-0.520944533000791</ProjectionOffsetY>
    <InPlaneAngle>0.766044443118978</InPlaneAngle>
    <Matrix>
        -291.022663157126   -6.01631974027581    343.183767803881     548.69697850115
          4.2662824496403   -449.959780310177   -4.27391161391845   -156.283359900237
        0.766044443118978                   0   0.642787609686539                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>65</GantryAngle>
    <SourceOffsetX>0.819152044288992</SourceOffsetX>
    <ProjectionOffsetX>-1.03527618041008</ProjectionOffsetX>
    <ProjectionOffsetY>-1.92836282905962</ProjectionOffsetY>
    <InPlaneAngle>0.90630778703665</InPlaneAngle>
    <Matrix>
        -188.473743211006   -7.11782787914138    408.571197651469   -187.710047479676
         4.75581429386098   -449.943703730014   -5.63598148682984   -578.508848717885
         0.90630778703665                   0   0.422618261740699                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>80</GantryAngle>
    <SourceOffsetX>0.766044443118978</SourceOffsetX>
    <ProjectionOffsetX>-3.46410161513775</ProjectionOffsetX>
    <ProjectionOffsetY>-2.81907786235772</ProjectionOffsetY>
    <InPlaneAngle>0.984807753012208</InPlaneAngle>
    <Matrix>
        -73.9642568201992   -7.73428116623097    443.832585265606   -924.323818073479
         4.11929356527464   -449.933529418337   -7.12725232298096   -845.723358707317
        0.984807753012208                   0    0.17364817766693                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>95</GantryAngle>
    <SourceOffsetX>-0.4226182617407</SourceOffsetX>
    <ProjectionOffsetX>-3.86370330515627</ProjectionOffsetX>
    <ProjectionOffsetY>-2.95442325903662</ProjectionOffsetY>
    <InPlaneAngle>0.996194698091746</InPlaneAngle>
    <Matrix>
         42.6421468771915   -7.82370066007951    447.919946066216   -1222.50373080799
         2.26130034450665   -449.931983424141   -8.05142407056039   -886.326977710987
        0.996194698091746                   0 -0.0871557427476582                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>110</GantryAngle>
    <SourceOffsetX>-0.984807753012208</SourceOffsetX>
    <ProjectionOffsetX>-2</ProjectionOffsetX>
    <ProjectionOffsetY>-2.29813332935693</ProjectionOffsetY>
    <InPlaneAngle>0.939692620785908</InPlaneAngle>
    <Matrix>
         154.842334089595    -7.3799977246936    422.457592928057   -747.721162951831
       -0.364568948363952   -449.939479967677   -7.72093729399953    -689.43999880708
        0.939692620785908                   0  -0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>125</GantryAngle>
    <SourceOffsetX>-0.0871557427476585</SourceOffsetX>
    <ProjectionOffsetX>1.03527618041008</ProjectionOffsetX>
    <ProjectionOffsetY>-1.02606042997701</ProjectionOffsetY>
    <InPlaneAngle>0.819152044288992</InPlaneAngle>
    <Matrix>
         257.163575447469   -6.43338594058283     369.22454802171    297.509492710877
        -2.84953908269072   -449.954010478115   -5.85844532983552   -307.818128993102
        0.819152044288992                   0  -0.573576436351046                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>140</GantryAngle>
    <SourceOffsetX>0.939692620785908</SourceOffsetX>
    <ProjectionOffsetX>3.46410161513775</ProjectionOffsetX>
    <ProjectionOffsetY>0.52094453300079</ProjectionOffsetY>
    <InPlaneAngle>0.642787609686539</InPlaneAngle>
    <Matrix>
         343.075647478189   -5.04833618171615    291.170031167338    1180.18437765921
        -4.20210657014699    -449.97168166652   -2.84594128246093    156.283359900237
        0.642787609686539                   0  -0.766044443118978                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>155</GantryAngle>
    <SourceOffsetX>0.573576436351046</SourceOffsetX>
    <ProjectionOffsetX>3.86370330515627</ProjectionOffsetX>
    <ProjectionOffsetY>1.92836282905962</ProjectionOffsetY>
    <InPlaneAngle>0.422618261740699</InPlaneAngle>
    <Matrix>
         406.436941973911   -3.31920596794045    193.154911937158    1245.14745699954
         -3.8231835623455   -449.987758579878   0.344933191678408    578.508848717885
        0.422618261740699                   0   -0.90630778703665                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>170</GantryAngle>
    <SourceOffsetX>-0.64278760968654</SourceOffsetX>
    <ProjectionOffsetX>2</ProjectionOffsetX>
    <ProjectionOffsetY>2.81907786235773</ProjectionOffsetY>
    <InPlaneAngle>0.17364817766693</InPlaneAngle>
    <Matrix>
         442.702538301202   -1.36382751029727    80.7439587990622    503.581858547019
        -1.83263563941169   -449.997933300279    2.53942357337982    845.723358707318
         0.17364817766693                   0  -0.984807753012208                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>185</GantryAngle>
    <SourceOffsetX>-0.90630778703665</SourceOffsetX>
    <ProjectionOffsetX>-1.03527618041008</ProjectionOffsetX>
    <ProjectionOffsetY>2.95442325903662</ProjectionOffsetY>
    <InPlaneAngle>359.912844257252</InPlaneAngle>
    <Matrix>
         448.275855156329   0.684519338849239   -39.3485164902521   -446.529022178522
        0.939409489635173   -449.999479370004    2.88352099516868    886.326977710987
      -0.0871557427476579                   0  -0.996194698091746                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>200</GantryAngle>
    <SourceOffsetX>0.173648177666931</SourceOffsetX>
    <ProjectionOffsetX>-3.46410161513775</ProjectionOffsetX>
    <ProjectionOffsetY>2.29813332935693</ProjectionOffsetY>
    <InPlaneAngle>359.657979856674</InPlaneAngle>
    <Matrix>
         421.609961656233    2.68620397093513   -157.324688984315   -1013.18325789129
          3.3102139401017   -449.991982493273    1.24080306403765     689.43999880708
       -0.342020143325669                   0  -0.939692620785908                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>215</GantryAngle>
    <SourceOffsetX>0.996194698091746</SourceOffsetX>
    <ProjectionOffsetX>-3.86370330515627</ProjectionOffsetX>
    <ProjectionOffsetY>1.02606042997701</ProjectionOffsetY>
    <InPlaneAngle>359.426423563649</InPlaneAngle>
    <Matrix>
         365.812426363152    4.50478355395643   -262.077458496601   -1009.68178683312
         4.27862674220988   -449.977451574112   -1.74333819863143    307.818128993102
       -0.573576436351046                   0  -0.819152044288992                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>230</GantryAngle>
    <SourceOffsetX>0.342020143325671</SourceOffsetX>
    <ProjectionOffsetX>-2</ProjectionOffsetX>
    <ProjectionOffsetY>-0.52094453300079</ProjectionOffsetY>
    <InPlaneAngle>359.233955556881</InPlaneAngle>
    <Matrix>
         287.434480124192    6.01631974027581   -346.194610863413   -548.696978501149
         3.46814912028336   -449.959780310177   -4.94362499621214   -156.283359900237
       -0.766044443118978                   0  -0.642787609686539                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>245</GantryAngle>
    <SourceOffsetX>-0.819152044288993</SourceOffsetX>
    <ProjectionOffsetX>1.03527618041009</ProjectionOffsetX>
    <ProjectionOffsetY>-1.92836282905962</ProjectionOffsetY>
    <InPlaneAngle>359.093692212963</InPlaneAngle>
    <Matrix>
         191.835108692096    7.11782787914138   -407.003767185778    187.710047479677
         1.26043379744346   -449.943703730014   -7.26590418047495   -578.508848717886
        -0.90630778703665                   0  -0.422618261740699                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>260</GantryAngle>
    <SourceOffsetX>-0.766044443118977</SourceOffsetX>
    <ProjectionOffsetX>3.46410161513775</ProjectionOffsetX>
    <ProjectionOffsetY>-2.81907786235773</ProjectionOffsetY>
    <InPlaneAngle>359.015192246988</InPlaneAngle>
    <Matrix>
         82.2960180892897    7.73428116623097   -442.363470957044     924.32381807348
         -1.4332059051153   -449.933529418337   -8.10630778998017   -845.723358707318
       -0.984807753012208                   0   -0.17364817766693                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>275</GantryAngle>
    <SourceOffsetX>0.422618261740698</SourceOffsetX>
    <ProjectionOffsetX>3.86370330515627</ProjectionOffsetX>
    <ProjectionOffsetY>-2.95442325903662</ProjectionOffsetY>
    <InPlaneAngle>359.003805301908</InPlaneAngle>
    <Matrix>
        -35.7861655253245    7.82370066007951   -448.519766711849    1222.50373080799
        -3.62506122863579   -449.931983424141    -7.5364341634958   -886.326977710987
       -0.996194698091746                   0  0.0871557427476579                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <SourceOffsetX>0.984807753012208</SourceOffsetX>
    <ProjectionOffsetX>2</ProjectionOffsetX>
    <ProjectionOffsetY>-2.29813332935693</ProjectionOffsetY>
    <InPlaneAngle>359.060307379214</InPlaneAngle>
    <Matrix>
        -152.934396763248     7.3799977246936   -423.152025323693    747.721162951831
        -4.68364681072168   -449.939479967677   -6.14892151262322    -689.43999880708
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>305</GantryAngle>
    <SourceOffsetX>0.0871557427476591</SourceOffsetX>
    <ProjectionOffsetX>-1.03527618041009</ProjectionOffsetX>
    <ProjectionOffsetY>-1.02606042997701</ProjectionOffsetY>
    <InPlaneAngle>359.180847955711</InPlaneAngle>
    <Matrix>
        -259.002460256328    6.43338594058283   -367.936947016647   -297.509492710877
        -4.53053808025013   -449.954010478115   -4.68139716002145   -307.818128993102
       -0.819152044288992                   0   0.573576436351046                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>320</GantryAngle>
    <SourceOffsetX>-0.939692620785908</SourceOffsetX>
    <ProjectionOffsetX>-3.46410161513775</ProjectionOffsetX>
    <ProjectionOffsetY>0.520944533000789</ProjectionOffsetY>
    <InPlaneAngle>359.357212390313</InPlaneAngle>
    <Matrix>
         -346.32096512489    5.04833618171615   -287.302412202772   -1180.18437765921
        -3.53239318785329    -449.97168166652   -3.64407461181786    156.283359900237
        -0.64278760968654                   0   0.766044443118978                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>335</GantryAngle>
    <SourceOffsetX>-0.573576436351044</SourceOffsetX>
    <ProjectionOffsetX>-3.86370330515627</ProjectionOffsetX>
    <ProjectionOffsetY>1.92836282905962</ProjectionOffsetY>
    <InPlaneAngle>359.577381738259</InPlaneAngle>
    <Matrix>
        -409.217877370312    3.31920596794045   -187.191176734085   -1245.14745699954
        -2.19326086870039   -449.987758579878    -3.1504473047391    578.508848717886
       -0.422618261740699                   0    0.90630778703665                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>350</GantryAngle>
    <SourceOffsetX>0.642787609686539</SourceOffsetX>
    <ProjectionOffsetX>-2</ProjectionOffsetX>
    <ProjectionOffsetY>2.81907786235772</ProjectionOffsetY>
    <InPlaneAngle>359.826351822333</InPlaneAngle>
    <Matrix>
        -443.620368805968    1.36382751029727   -75.5386833438944   -503.581858547019
       -0.853580172412487   -449.997933300279   -3.01307589701012    845.723358707317
        -0.17364817766693                   0   0.984807753012208                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>4.99999999999999</GantryAngle>
    <SourceOffsetX>0.906307787036651</SourceOffsetX>
    <ProjectionOffsetX>1.03527618041009</ProjectionOffsetX>
    <ProjectionOffsetY>2.95442325903662</ProjectionOffsetY>
    <InPlaneAngle>0.0871557427476578</InPlaneAngle>
    <Matrix>
        -448.298335828559  -0.684519338849239     39.091561230852    446.529022178523
        0.424419582570586   -449.999479370004   -3.00284057797376    886.326977710987
       0.0871557427476578                   0   0.996194698091746                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
